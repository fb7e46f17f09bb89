"""What users say about uncertainty, and the laws on arrays that it becomes."""
