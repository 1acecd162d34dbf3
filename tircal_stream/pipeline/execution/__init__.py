"""The second pass: plan blocks of counts within the memory cap, and run the chain on them."""
