"""What an audit's attacker may do and knows: its budgets, its gradients, and its suite."""
