"""What the callback needs and Lightning has no public way to do."""
