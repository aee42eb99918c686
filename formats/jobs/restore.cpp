#include "formats/jobs/restore.h"

#include <thread>
#include "formats/image/top_file.h"
#include "formats/jobs/backfill.h"
#include "formats/jobs/copying.h"
#include "formats/jobs/flatten.h"
#include "io/base/log.h"

namespace diskport {
namespace {

// Finds the clusters that the source decodes along with one of them.
class DecodedNeighbours {
 public:
  DecodedNeighbours(const Disk& source, uint64_t cluster_size)
      : source_(source), cluster_size_(cluster_size) {}

  // A cluster counts for the block in which its data starts, since the start of the next block is
  // cheap to decode, whereas the end of the one before is not.
  Task<GuestRange> around(GuestOffset offset, uint64_t length) {
    constexpr uint64_t kMaxDistance = 64 * kMiB;
    GuestOffset begin = offset.aligned_down(cluster_size_);
    GuestOffset end = (offset + length).aligned_up(cluster_size_);
    const Extent first = co_await first_data_in(offset, length);
    if (first.kind == Extent::kData) {
      file_ = first.file;
      block_ = co_await file_->decoded_with(first.host);
    }
    for (bool goes_on = block_.length != 0;
         goes_on && end.value() < source_.size() && end - offset < kMaxDistance;) {
      goes_on = co_await is_in_block(end);
      if (goes_on) end += cluster_size_;
    }
    for (bool goes_on = block_.length != 0;
         goes_on && begin.value() != 0 && offset - begin < kMaxDistance;) {
      const GuestOffset before(begin.value() - cluster_size_);
      goes_on = co_await is_in_block(before);
      if (goes_on) begin = before;
    }
    co_return GuestRange{begin, end - begin};
  }

 private:
  Task<Extent> first_data_in(GuestOffset offset, uint64_t length) const {
    ChainExtents extents;
    for (uint64_t done = 0; done < length;) {
      done += co_await source_.chain().walk(offset + done, length - done, extents);
      for (const ChainExtent& mapped : extents) {
        if (!mapped.reads_as_zeros()) co_return mapped.extent;
      }
    }
    co_return Extent::of(Extent::kZero, length);
  }

  Task<bool> is_in_block(GuestOffset cluster) const {
    const Extent first = co_await first_data_in(cluster, cluster_size_);
    co_return first.kind == Extent::kZero ||
        (first.kind == Extent::kData && first.file == file_ && first.host >= block_.offset &&
         first.host < block_.end());
  }

  const Disk& source_;
  const uint64_t cluster_size_;
  File* file_ = nullptr;
  HostRange block_;
};

class Restorer {
 public:
  Restorer(Job& job, const OpenedImage& image)
      : job_(job),
        disk_(*image.parts.front().disk),
        source_(image.top->restoring),
        backfill_(job, image, {.below = &source_->disk(), .pulled = 1}, true) {}

  Task<> run() {
    total_ = co_await backfill_.count_needed(disk_);
    // The rate is kept here, where the reads of clients can be stored during the pauses.
    const Copying copying{.next = [this] { return next(); },
                          .bytes_read = [this] { return done_; },
                          .write = [this](const Batch& batch) { return backfill_.store(batch); },
                          .flushed = &disk_};
    co_await copy_batches(copying);
    if (lost_ == 0) co_return;
    co_await disk_.flush();
    fail_as<Damage>(
        "{}: its restore stays unfinished, since {} of {} are lost, the first at offset {}; the "
        "rest and all "
        "writes are kept, so start again with another copy of the source, or {} to take zeros for "
        "them",
        disk_.name(), size_text(lost_), source_->name(), first_lost_, Remedy::kSalvage);
  }

 private:
  using Clock = std::chrono::steady_clock;

  Task<std::optional<Batch>> next() {
    for (;;) {
      job_.report(std::min(done_, total_), total_);
      co_await store_what_clients_have_read();
      if (position_.value() >= disk_.size()) co_return std::nullopt;
      if (!source_->has_waiting_client() && Clock::now() >= next_turn_) break;
      co_await run_blocking([] { std::this_thread::sleep_for(std::chrono::milliseconds(2)); });
    }
    const std::vector<GuestRange> ranges =
        co_await backfill_.next_needed(disk_, position_, GuestOffset(disk_.size()));
    const Clock::time_point start = Clock::now();
    Batch batch = co_await read_what_is_left(ranges, true);
    if (job_.rate() != 0)
      next_turn_ =
          start + std::chrono::microseconds(batch.buffer.size() * std::micro::den / job_.rate());
    co_return batch;
  }

  Task<> store_what_clients_have_read() {
    // Reads that come meanwhile wait for the next call, so that the job can be stopped.
    constexpr int kMaxReads = 64;
    for (int count = 0; count < kMaxReads; ++count) {
      const auto read = source_->take_read();
      if (!read) co_return;
      if (read->first >= last_window_.offset && read->first + read->second <= last_window_.end())
        continue;
      DecodedNeighbours neighbours(source_->disk(), backfill_.cluster_size());
      last_window_ = co_await neighbours.around(read->first, read->second);
      const GuestOffset end = std::min(last_window_.end(), GuestOffset(disk_.size()));
      for (GuestOffset position =
               std::max(last_window_.offset, position_.aligned_down(backfill_.cluster_size()));
           position < end;) {
        const std::vector<GuestRange> ranges = co_await backfill_.next_needed(disk_, position, end);
        const Batch batch = co_await read_what_is_left(ranges, false);
        co_await backfill_.store(batch);
      }
    }
  }

  // If some of the ranges is lost, this stores the rest by itself and returns nothing to store.
  Task<Batch> read_what_is_left(std::vector<GuestRange> ranges, bool counts_losses) {
    try {
      Batch batch = co_await backfill_.read(ranges);
      done_ += batch.buffer.size();
      co_return batch;
    } catch (const Damage& damage) {
      log::debug("{}", damage.what());
    }
    for (const GuestRange& range : ranges) {
      for (GuestOffset offset = range.offset; offset < range.end();
           offset += backfill_.cluster_size()) {
        const std::vector<GuestRange> cluster(
            1, {offset, std::min(backfill_.cluster_size(), range.end() - offset)});
        try {
          const Batch batch = co_await backfill_.read(cluster);
          co_await backfill_.store(batch);
          done_ += cluster.front().length;
        } catch (const Damage&) {
          if (lost_ == 0) first_lost_ = offset;
          lost_ += counts_losses ? cluster.front().length : 0;
        }
      }
    }
    co_return Batch();
  }

  Job& job_;
  Disk& disk_;
  const std::shared_ptr<SourceLayer> source_;
  Backfill backfill_;
  GuestOffset position_;  // All before this has been read, though perhaps not yet stored.
  GuestRange last_window_;
  Clock::time_point next_turn_;
  uint64_t done_ = 0;
  uint64_t total_ = 0;
  uint64_t lost_ = 0;
  GuestOffset first_lost_;
};

}  // namespace

Task<> finish_restore(Job& job, const OpenedImage& image) {
  Restorer restorer(job, image);
  co_await restorer.run();
  co_await job.change_image(
      [](OpenedImage& now) { return drop_backing_layers(now, 1, NamedFile()); });
}

}  // namespace diskport
