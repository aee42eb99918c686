#include "formats/block/read_result.h"

namespace diskport {
namespace {

// Below these sizes the extra system calls cost more than the copy that they would save.
constexpr uint64_t kMinSplice = 64 * kKiB;
constexpr uint64_t kMinHoleSearch = 64 * kKiB;

// This bounds the memory that a finely fragmented read takes. Past it, the rest is copied.
constexpr size_t kMaxFragments = 1024;

// A pipe holds references to the file's pages, not copies. If a cluster were reused before the
// client had read the reply, the client would get bytes from elsewhere on the disk. So the writer
// must be able to detach those pages first. Freeing a cluster may also zero its pages, which is
// right for a range that has been trimmed, but not for a shared one that has only been copied.
bool is_safe_to_splice(const ChainExtent& mapped) {
  return !mapped.layer->traits().reuses_clusters ||
         (!mapped.extent.is_shared && mapped.extent.file->promise_to_detach());
}

ChainExtent rest_of(ChainExtent mapped, uint64_t skip) {
  mapped.offset += skip;
  mapped.extent = mapped.extent.subrange(skip, mapped.extent.length);
  return mapped;
}

}  // namespace

Task<> ReadResult::gather(const BackingChain& chain, GuestOffset offset, uint64_t length) {
  ChainExtents extents;
  ChainExtents to_copy;
  while (planned_ < length) {
    co_await chain.walk(offset + planned_, length - planned_, extents);
    for (const ChainExtent& mapped : extents) {
      if (is_worth_seeking_holes(mapped)) {
        co_await plan_around_holes(mapped, to_copy);
      } else if (is_worth_splicing(mapped)) {
        co_await plan_spliced(mapped, to_copy);
      } else {
        plan(mapped, to_copy);
      }
    }
    if (to_copy.empty()) continue;
    if (buffer_.empty()) buffer_ = Buffer(length);
    co_await chain.read_extents(to_copy, offset, buffer_.bytes());
    to_copy.clear();
  }
  // A small hole in a raw file is found faster by looking at the bytes than by asking the system.
  if (options_.allow_holes && length < kMinHoleSearch && fragments_.size() == 1 &&
      fragments_[0].kind == Fragment::kMemory &&
      extents[0].layer->traits().holes_mean_unallocated && is_all_zero(buffer_.bytes())) {
    fragments_[0].kind = Fragment::kHole;
  }
}

bool ReadResult::is_worth_seeking_holes(const ChainExtent& mapped) const {
  return options_.allow_holes && mapped.extent.kind == Extent::kData &&
         mapped.extent.length >= kMinHoleSearch && mapped.layer->traits().holes_mean_unallocated &&
         mapped.extent.file->finds_holes_quickly();
}

Task<> ReadResult::plan_around_holes(ChainExtent rest, ChainExtents& to_copy) {
  while (rest.extent.length > 0 && fragments_.size() < kMaxFragments) {
    const FileExtent stored =
        co_await rest.extent.file->extent_at(rest.extent.host, rest.extent.length);
    ChainExtent first = rest;
    first.extent.length = stored.length;
    if (stored.is_hole) first.extent.kind = Extent::kZero;
    co_await plan_spliced(first, to_copy);
    rest = rest_of(rest, stored.length);
  }
  if (rest.extent.length > 0) plan(rest, to_copy);
}

bool ReadResult::is_worth_splicing(const ChainExtent& mapped) const {
  return options_.pipes != nullptr && mapped.extent.is_plain_data() &&
         mapped.extent.length >= kMinSplice && fragments_.size() < kMaxFragments &&
         is_safe_to_splice(mapped);
}

// Splices as much of the extent as it can, and plans the rest as usual.
Task<> ReadResult::plan_spliced(ChainExtent mapped, ChainExtents& to_copy) {
  uint64_t spliced = 0;
  if (is_worth_splicing(mapped)) spliced = co_await splice(mapped.extent);
  if (spliced < mapped.extent.length) plan(rest_of(mapped, spliced), to_copy);
}

// Adds the extent as a hole, or else as memory that gather() fills from `to_copy`.
void ReadResult::plan(const ChainExtent& mapped, ChainExtents& to_copy) {
  if (mapped.reads_as_zeros() && options_.allow_holes && fragments_.size() < kMaxFragments) {
    add(Fragment::kHole, mapped.extent.length);
    return;
  }
  add(Fragment::kMemory, mapped.extent.length);
  to_copy.push_back(mapped);
}

// Returns how many leading bytes went into pipes.
Task<uint64_t> ReadResult::splice(const Extent& extent) {
  uint64_t done = 0;
  while (done < extent.length) {
    const HostOffset from = extent.host + done;
    if (pipes_.empty() || pipes_.back()->room_for(from) == 0) {
      if (extent.length - done < kMinSplice) break;
      PipePool::Lease pipe = options_.pipes->borrow();
      if (!pipe) break;
      pipes_.push_back(std::move(pipe));
    }
    Pipe& pipe = *pipes_.back();
    const uint64_t step = std::min(extent.length - done, pipe.room_for(from));
    const bool is_spliced = co_await extent.file->try_splice(from, step, pipe);
    if (!is_spliced) {
      // The bytes have to be read instead. Return an unused pipe now, so that it is not held while
      // this task waits for the storage.
      if (pipe.is_empty()) pipes_.pop_back();
      break;
    }
    add(Fragment::kPiped, step, &pipe);
    done += step;
  }
  co_return done;
}

void ReadResult::add(Fragment::Kind kind, uint64_t length, Pipe* pipe) {
  if (!fragments_.empty() && fragments_.back().kind == kind && fragments_.back().pipe == pipe) {
    fragments_.back().length += length;
  } else {
    fragments_.push_back({kind, planned_, length, pipe});
  }
  planned_ += length;
}

}  // namespace diskport
