"""`pdma compare --what-if`: what each policy would have done, beside what really happened."""
