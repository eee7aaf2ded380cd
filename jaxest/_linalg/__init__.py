"""Every factorisation, and the small products that stay inside a compiled loop."""
