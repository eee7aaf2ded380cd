"""Set-up of the other tools that several workloads share."""
