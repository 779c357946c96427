"""The optimal power flow of one network, over one interval or many."""
