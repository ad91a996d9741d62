"""The steps that find utterances in videos, and crop faces and mouths."""
