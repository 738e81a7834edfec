"""The end of a solve that has no penalty, and so no gap."""
