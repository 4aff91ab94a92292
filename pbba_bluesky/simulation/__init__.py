"""The virtual accelerator. Plans and analysis never import this package."""
