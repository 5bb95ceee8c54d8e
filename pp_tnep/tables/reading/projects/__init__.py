"""What is on offer: circuits, plants, batteries and shunts."""
