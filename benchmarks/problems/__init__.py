"""The models, data and right answers that several workloads share."""
