"""One round: plan, charge, receive and step, for one run or a batch of trials."""
