#include "formats/jobs/disk_filler.h"

#include "io/async/offload.h"

namespace diskport {
namespace {

// File systems make holes of no less than this.
constexpr uint64_t kLeastHole = 4 * kKiB;
// One core compresses about this much at a time.
constexpr uint64_t kPackSize = 1 * kMiB;
// An archive may give the pieces of a cluster far apart. Beyond this, they are stored as they are.
constexpr uint64_t kMaxPartialBytes = 16 * kMiB;

PartRange slice_of(const PartRange& range, uint64_t skip, uint64_t length) {
  return {range.part, range.offset + skip, length, range.is_zero() ? nullptr : range.data + skip};
}

}  // namespace

// What one call has to write.
struct DiskFiller::Sorted {
  Batch plain;                      // Data to be written as it is, and zeros.
  std::vector<PartRange> clusters;  // Each is a whole one, to be compressed.
  std::vector<Buffer> buffers;      // They hold those of these that were partial.
};

DiskFiller::DiskFiller(std::shared_ptr<Disk> disk, Options options)
    : disk_(std::move(disk)),
      options_(options),
      compressor_(options.compresses ? disk_->chain().top().writer()->compressor() : nullptr),
      unit_(std::max(options.compresses ? 1 : kLeastHole,
                     disk_->chain().top().writer()->cluster_size())) {
  if (options.compresses && compressor_ == nullptr) {
    fail(ENOTSUP,
         "{}: an image that is encrypted or has a data file cannot be compressed; choose one",
         disk_->name());
  }
}

void DiskFiller::sort_unit(const PartRange& unit, Sorted& sorted) const {
  if (unit.is_zero() || is_all_zero(unit.bytes())) {
    if (options_.stores_zeros) sorted.plain.add({unit.part, unit.offset, unit.length});
  } else if (compressor_ != nullptr) {
    sorted.clusters.push_back(unit);
  } else {
    sorted.plain.add(unit);
  }
}

// The disk's last cluster is compressed with zeros after its end.
void DiskFiller::add_to_partial(const PartRange& piece, Sorted& sorted) {
  const GuestOffset start = piece.offset.aligned_down(unit_);
  Partial& partial = partials_[start];
  if (partial.bytes.empty()) {
    partial.bytes = Buffer(unit_);
    zero_bytes(partial.bytes.bytes());
  }
  if (!piece.is_zero()) {
    const Bytes place = partial.bytes.bytes().subspan(piece.offset - start);
    copy_bytes(piece.bytes(), place);
    partial.data.push_back({piece.part, piece.offset, piece.length, place.data()});
  }
  partial.received += piece.length;
  if (partial.received < std::min(unit_, disk_->size() - start.value())) return;
  sort_unit({piece.part, start, partial.received, partial.bytes.data()}, sorted);
  sorted.buffers.push_back(std::move(partial.bytes));
  partials_.erase(start);
}

void DiskFiller::give_up_partials(size_t kept, Sorted& sorted) {
  for (; partials_.size() > kept; partials_.erase(partials_.begin())) {
    Partial& partial = partials_.begin()->second;
    for (const PartRange& piece : partial.data) sorted.plain.add(piece);
    sorted.buffers.push_back(std::move(partial.bytes));
  }
}

void DiskFiller::sort_range(const PartRange& range, Sorted& sorted) {
  for (uint64_t done = 0; done < range.length;) {
    const uint64_t rest = range.length - done;
    uint64_t length = std::min(rest, unit_ - (range.offset + done).within(unit_));
    if (length == unit_ && range.is_zero()) length = align_down(rest, unit_);
    if (length < unit_ && compressor_ != nullptr) {
      add_to_partial(slice_of(range, done, length), sorted);
    } else {
      sort_unit(slice_of(range, done, length), sorted);
    }
    done += length;
  }
}

Task<> DiskFiller::write_pack(std::span<const PartRange> clusters) {
  std::vector<CompressedCluster> compressed;
  Sorted incompressible;
  co_await run_compute([&] {
    for (const PartRange& cluster : clusters) {
      ByteVector bytes = compressor_->compress({cluster.data, unit_});
      if (bytes.empty()) {
        incompressible.plain.add(cluster);
      } else {
        compressed.push_back({cluster.offset, std::move(bytes)});
      }
    }
  });
  if (!compressed.empty()) co_await disk_->write_compressed(compressed);
  for (const PartRange& range : incompressible.plain.ranges)
    co_await disk_->write(range.offset, range.bytes());
}

Task<> DiskFiller::write_sorted(const Sorted& sorted) {
  std::vector<Task<>> writes;
  writes.reserve(sorted.plain.ranges.size());
  for (const PartRange& range : sorted.plain.ranges) {
    writes.push_back(range.is_zero() ? disk_->zero(range.offset, range.length, ZeroMode::kUnmap)
                                     : disk_->write(range.offset, range.bytes()));
  }
  for (std::span<const PartRange> rest = sorted.clusters; !rest.empty();) {
    const size_t count = std::min(rest.size(), divide_up(kPackSize, unit_));
    writes.push_back(write_pack(rest.first(count)));
    rest = rest.subspan(count);
  }
  co_await when_all(writes);
}

Task<> DiskFiller::write(std::span<const PartRange> ranges) {
  Sorted sorted;
  for (const PartRange& range : ranges) {
    sort_range(range, sorted);
    give_up_partials(kMaxPartialBytes / unit_, sorted);
  }
  std::ranges::sort(sorted.clusters, {}, &PartRange::offset);
  co_await write_sorted(sorted);
}

Task<> DiskFiller::close() {
  Sorted sorted;
  give_up_partials(0, sorted);
  co_await write_sorted(sorted);
  co_await disk_->close();
}

}  // namespace diskport
