"""What `greenop.autograd` is made of. Importing these modules imports torch."""
