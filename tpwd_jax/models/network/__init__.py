"""Ours: flows between senders and receivers that fall into hidden groups."""
