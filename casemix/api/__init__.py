"""What `import casemix` offers: argument checks, result classes and plots. The statistics are elsewhere."""
