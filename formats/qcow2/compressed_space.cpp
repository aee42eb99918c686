#include "formats/qcow2/compressed_space.h"

#include "io/base/buffer.h"

namespace diskport::qcow2 {

Task<HostRange> CompressedSpace::take(uint64_t length) {
  bool uses_room = false;
  if (length <= room_.length) uses_room = co_await refcounts_.try_share(room_.offset);
  if (!uses_room) {
    const Refcounts::Goals goals{.start = room_.end(), .end = {}};
    const Refcounts::Grant next = co_await refcounts_.allocate(1, goals);
    if (room_.length != 0 && length > room_.length && next.clusters.offset == room_.end())
      uses_room = co_await refcounts_.try_share(room_.offset);
    room_ = uses_room ? HostRange{room_.offset, room_.length + cluster_size_} : next.clusters;
  }
  const HostRange place{room_.offset, length};
  room_ = {place.end(), room_.length - length};
  co_return place;
}

// Each call writes whole blocks of its own. O_DIRECT needs that, and a write that a power loss
// tears then cannot touch what has been committed.
Task<std::vector<HostRange>> CompressedSpace::write(std::span<const CompressedCluster> clusters) {
  const uint64_t block_size = std::min(4 * kKiB, cluster_size_);
  std::vector<HostRange> places;
  {
    const auto guard = co_await mutex_.lock();
    room_ = {room_.offset.aligned_up(block_size), align_down(room_.length, block_size)};
    for (const CompressedCluster& cluster : clusters)
      places.push_back(co_await take(cluster.bytes.size()));
  }
  for (size_t first = 0, end = 0; first < places.size(); first = end) {
    for (end = first + 1; end < places.size() && places[end].offset == places[end - 1].end();)
      ++end;
    const HostOffset start = places[first].offset;
    const Buffer run(places[end - 1].end().aligned_up(block_size) - start);
    zero_bytes(run.bytes().last(block_size));
    for (size_t index = first; index < end; ++index)
      copy_bytes(clusters[index].bytes, run.bytes().subspan(places[index].offset - start));
    co_await file_.write(start, run.bytes());
  }
  co_return places;
}

}  // namespace diskport::qcow2
