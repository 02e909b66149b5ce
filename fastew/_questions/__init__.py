"""What each question is: from what the user says, what the file declares, or a guess."""
