"""The steps from counts to images, in the order that `chain.order` lists them."""
