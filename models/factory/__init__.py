"""`HierarchicalNormal`, the parts that it takes, and the matrices that it makes."""
