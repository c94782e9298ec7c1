"""The optimum of a long recording, from a working set of slots that fits in memory.

1. `sampling` draws slots, with better odds for those that matter more to some row.
2. `policy` fixes each slot's action at a sample's prices, except where that is a near tie.
3. `method` samples the near ties again and again, until they are few enough to solve whole. It then
   certifies the answer by a pass over all the slots.

The passes keep no state, and run wherever the chunks of the recording are.
"""
