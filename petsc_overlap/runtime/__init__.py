"""What every layer needs: errors, ranks, Vec access, options, progress and memory."""
