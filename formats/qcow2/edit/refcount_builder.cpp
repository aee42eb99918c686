#include "formats/qcow2/edit/refcount_builder.h"

#include "formats/qcow2/refcount_block.h"
#include "io/base/assert.h"
#include "io/base/buffer.h"
#include "io/base/error.h"

namespace diskport::qcow2 {

Task<> build_refcounts(File& file, Header& header, FreeSpace& space, ClusterTally& tally) {
  const uint64_t cluster_size = header.cluster_size();
  const RefcountCodec codec(header);
  DISKPORT_ASSERT(tally.highest_count() <= codec.max());
  const uint64_t per_block = codec.entries_in(cluster_size);
  // Twice what is needed now leaves room for the refcount structures themselves.
  const uint64_t entries = (2 * divide_up(space.taken().end(), per_block)) + 2;
  const HostRange place = space.take(std::min(entries * sizeof(Be64), kMaxRefcountTableBytes));
  tally.add(place);
  std::vector<Be64> table(place.length / sizeof(Be64), 0);

  // A new block may be placed in a range that needed no block so far, so repeat until none is
  // added. The blocks are written only after that, when all counts are final.
  for (bool added = true; std::exchange(added, false);) {
    for (uint64_t cluster = tally.next_used(0); cluster < tally.end();
         cluster = tally.next_used(align_up(cluster + 1, per_block))) {
      if (cluster / per_block >= table.size()) {
        fail(EFBIG, "{}: its refcount table would pass 8 MiB; convert it", file.name());
      }
      if (table[cluster / per_block] != 0) continue;
      const HostRange block = space.take(cluster_size);
      tally.add(block);
      table[cluster / per_block] = block.offset.value();
      added = true;
    }
  }

  const Buffer block(cluster_size);
  for (uint64_t number = 0; number < table.size(); ++number) {
    if (table[number] == 0) continue;
    zero_bytes(block.bytes());
    const uint64_t end = std::min(tally.end(), (number + 1) * per_block);
    for (uint64_t cluster = number * per_block; cluster < end; ++cluster) {
      codec.set(block.bytes(), cluster % per_block, tally.count(cluster));
    }
    co_await file.write(HostOffset(table[number]), block.bytes());
  }
  co_await file.write(place.offset, bytes_of_array(table));
  header.refcount_table_offset = place.offset.value();
  header.refcount_table_clusters = static_cast<uint32_t>(place.length / cluster_size);
}

}  // namespace diskport::qcow2
