"""Places that hold sealed objects. `base` is the contract; each other module is one kind of store."""
