"""One module for each `compartments study NAME`. Each holds a function called `command`."""
