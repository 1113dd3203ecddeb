"""How devices are reached. Each way is a ``Connector``, in a folder of its own."""
