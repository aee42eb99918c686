#include "formats/commands/read_through.h"

#include "io/file/location.h"

namespace diskport {
namespace {

// A read that fails counts as lost whole. With this size, that is one chunk of a backup.
constexpr uint64_t kReadSize = 4 * kMiB;
constexpr size_t kMaxUses = 4'000'000;

struct FileUse {
  auto operator<=>(const FileUse&) const = default;

  const File* file;
  HostOffset offset;
  uint64_t length;
};

class ThroughReader {
 public:
  ThroughReader(Disk& disk, CheckResult& result) : disk_(disk), result_(result) {}

  Task<uint64_t> read_all() {
    for (GuestOffset position; position.value() < disk_.size();) {
      const std::vector<BlockStatus> status =
          co_await disk_.status(position, disk_.size() - position.value(), 1);
      const GuestOffset end = position + status.front().length;
      if (status.front().is_zero) position = end;
      while (position < end) {
        position += co_await read_next(
            position, std::min(end - position, kReadSize - position.within(kReadSize)));
      }
    }
    report_overlaps();
    co_return lost_;
  }

 private:
  // Returns how much of the range it has dealt with.
  Task<uint64_t> read_next(GuestOffset offset, uint64_t length) {
    ChainExtents extents;
    const uint64_t walked = co_await disk_.chain().walk(offset, length, extents);
    std::vector<Task<>> reads;
    for (const ChainExtent& mapped : extents) {
      const Extent& extent = mapped.extent;
      if (extent.kind == Extent::kData && uses_.size() < kMaxUses)
        uses_.push_back({extent.file, extent.host, extent.length});
      reads.push_back(
          read_extent(mapped, buffer_.bytes().subspan(mapped.offset - offset, extent.length)));
    }
    co_await when_all(reads);
    co_return walked;
  }

  Task<> read_extent(const ChainExtent& mapped, Bytes into) {
    if (mapped.extent.kind == Extent::kLost) {
      if (std::exchange(end_of_missing_, mapped.offset + into.size()) != mapped.offset)
        result_.corruption("{}: data is missing from disk offset {} on", mapped.layer->name(),
                           mapped.offset);
      lost_ += into.size();
      co_return;
    }
    try {
      co_await disk_.chain().read(mapped.offset, into);
    } catch (const Damage& error) {
      result_.corruption("{}", error.what());
      lost_ += into.size();
    }
  }

  void report_overlaps() {
    std::ranges::sort(uses_);
    for (size_t index = 1; index < uses_.size(); ++index) {
      const FileUse& before = uses_[index - 1];
      const FileUse& use = uses_[index];
      if (use.file == before.file && use.offset < before.offset + before.length)
        result_.corruption("{}: two parts of the disk are both stored at offset {}",
                           use.file->name(), use.offset);
    }
  }

  Disk& disk_;
  CheckResult& result_;
  const Buffer buffer_{kReadSize};
  std::vector<FileUse> uses_;
  std::optional<GuestOffset> end_of_missing_;
  uint64_t lost_ = 0;
};

}  // namespace

Task<uint64_t> read_through(Disk& disk, CheckResult& result) {
  ThroughReader reader(disk, result);
  co_return co_await reader.read_all();
}

}  // namespace diskport
