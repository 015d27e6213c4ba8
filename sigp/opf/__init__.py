"""The optimal power flow, its sensitivities, and labelled datasets."""
