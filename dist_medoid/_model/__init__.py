"""The user's model as one rank sees it: its parameters, its calls, its batches and its replicas."""
