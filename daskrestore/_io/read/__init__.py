"""Open a user's inputs, and match the masks and maps that go with an image to it."""
