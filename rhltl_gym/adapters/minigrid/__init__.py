"""Models a MiniGrid env from its grid at each reset. The minigrid package is imported only on use."""
