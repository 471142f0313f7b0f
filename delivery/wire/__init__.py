"""What daemons and post offices share: public formats, and the means to carry them.

Nothing here opens a key box or an envelope, so the post office may import all of it.
"""
