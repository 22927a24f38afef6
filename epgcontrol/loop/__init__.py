"""The EPG block and its halves, closing a loop, and finding the parts of one."""
