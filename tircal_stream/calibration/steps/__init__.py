"""The steps from counts to images, one module for each. `chain.order` lists them."""
