"""Reading a folder of incidents: the verdict, the list, and a page to look at."""
