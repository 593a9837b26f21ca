"""Every public parameter of a job, settled before data is read. It may import `outputs`."""
