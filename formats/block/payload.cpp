#include "formats/block/payload.h"

namespace diskport {
namespace {

// Below these sizes the extra system calls cost more than the copy that they would save.
constexpr uint64_t kMinSplice = 64 * kKiB;
constexpr uint64_t kMinProbe = 64 * kKiB;

// Bounds the memory that a finely fragmented read takes. Past it, the rest is copied.
constexpr size_t kMaxPieces = 1024;

Run rest_of(Run run, uint64_t skip) {
  run.offset += skip;
  run.extent = run.extent.part(skip, run.extent.length);
  return run;
}

}  // namespace

Task<> Payload::gather(const Chain& chain, GuestOffset offset, uint64_t length) {
  Runs runs;
  Runs to_copy;
  while (planned_ < length) {
    co_await chain.walk(offset + planned_, length - planned_, runs);
    for (const Run& run : runs) {
      if (is_worth_probing(run)) {
        co_await plan_around_holes(run, to_copy);
      } else if (is_worth_splicing(run)) {
        co_await plan_spliced(run, to_copy);
      } else {
        plan(run, to_copy);
      }
    }
    if (to_copy.empty()) continue;
    if (buffer_.empty()) buffer_ = Buffer(length);
    co_await chain.read_runs(to_copy, offset, buffer_.bytes());
    to_copy.clear();
  }
  // A small hole in a raw file is found faster by looking at the bytes than by asking the system.
  if (options_.allow_holes && length < kMinProbe && pieces_.size() == 1 &&
      pieces_[0].kind == Piece::kMemory && runs[0].image->traits().holes_mean_unallocated &&
      is_all_zero(buffer_.bytes())) {
    pieces_[0].kind = Piece::kHole;
  }
}

bool Payload::is_worth_probing(const Run& run) const {
  return options_.allow_holes && run.extent.kind == Extent::kData &&
         run.extent.length >= kMinProbe && run.image->traits().holes_mean_unallocated;
}

Task<> Payload::plan_around_holes(Run run, Runs& to_copy) {
  while (run.extent.length > 0 && pieces_.size() < kMaxPieces) {
    const FileRun stored = co_await run.extent.file->probe(run.extent.host, run.extent.length);
    Run part = run;
    part.extent.length = stored.length;
    if (stored.is_hole) part.extent.kind = Extent::kZero;
    co_await plan_spliced(part, to_copy);
    run = rest_of(run, stored.length);
  }
  if (run.extent.length > 0) plan(run, to_copy);
}

// A pipe holds references to pages, so it would show a reused cluster's next owner's bytes.
bool Payload::is_worth_splicing(const Run& run) const {
  return options_.pipes != nullptr && run.extent.is_plain_data() &&
         run.extent.length >= kMinSplice && pieces_.size() < kMaxPieces &&
         !run.image->traits().reuses_clusters;
}

// Splices as much of the run as it can, and plans the rest as usual.
Task<> Payload::plan_spliced(Run run, Runs& to_copy) {
  uint64_t spliced = 0;
  if (is_worth_splicing(run)) spliced = co_await splice(run.extent);
  if (spliced < run.extent.length) plan(rest_of(run, spliced), to_copy);
}

void Payload::plan(const Run& run, Runs& to_copy) {
  if (run.reads_as_zeros() && options_.allow_holes && pieces_.size() < kMaxPieces) {
    add(Piece::kHole, run.extent.length);
    return;
  }
  add(Piece::kMemory, run.extent.length);
  to_copy.push_back(run);
}

// Returns how many leading bytes went into pipes.
Task<uint64_t> Payload::splice(const Extent& extent) {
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
      // Not cached. An unused pipe goes back now, and is not held through the wait for the disk.
      if (pipe.is_empty()) pipes_.pop_back();
      break;
    }
    add(Piece::kPiped, step, &pipe);
    done += step;
  }
  co_return done;
}

void Payload::add(Piece::Kind kind, uint64_t length, Pipe* pipe) {
  if (!pieces_.empty() && pieces_.back().kind == kind && pieces_.back().pipe == pipe) {
    pieces_.back().length += length;
  } else {
    pieces_.push_back({kind, planned_, length, pipe});
  }
  planned_ += length;
}

}  // namespace diskport
