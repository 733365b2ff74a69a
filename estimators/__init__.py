"""What is computed: linear algebra, samplers and post-processing. Nothing here reads files or prints."""
