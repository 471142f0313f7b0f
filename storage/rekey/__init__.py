"""Replacing an account's keys, although a thief has the old ones and can still write to the store.

1. `founding`: one device writes the account's state under new keys, as a new generation. The last write makes
   its key box count, and until then nothing has changed.
2. `rejoining`: each device that is given the new password, the first one too, builds a new replica from that
   generation. From its old replica it takes only its own recent changes, its UIDs and bodies that match.
3. `resealing`: old packs are rewritten in the background, and `leftovers` clears the old generation away.

What the old keys sealed is never believed after step 1. `running` puts the `steps` in order, on the reactor;
all else here blocks.
"""
