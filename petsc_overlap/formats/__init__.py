"""What all files share: checked input, whole output, records, numbers in text, and .npy."""
