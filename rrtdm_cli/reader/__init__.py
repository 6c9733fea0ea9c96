"""The one reader of users' tables: encodings, separators, numbers and dates."""
