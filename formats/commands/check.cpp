#include "formats/commands/check.h"

#include "formats/block/disk.h"
#include "formats/commands/edit.h"
#include "formats/container/ovf.h"
#include "formats/driver/check_result.h"
#include "formats/image/container.h"
#include "formats/image/datastores.h"
#include "formats/image/indexing.h"
#include "formats/image/opened_image.h"
#include "formats/image/registry.h"
#include "io/base/log.h"
#include "io/file/progress.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

// A read that fails counts as lost whole. With this size, that is one chunk of a backup.
constexpr uint64_t kReadSize = 4 * kMiB;
constexpr size_t kMaxUses = 4'000'000;

const ImageEdit kRepairEdit{.kind = ImageEdit::kRepair};

struct FileUse {
  auto operator<=>(const FileUse&) const = default;

  const File* file;
  HostOffset offset;
  uint64_t length;
};

// Reads all the data of a disk, and counts the bytes that are damaged. It records those in
// `result`, and also any place in a file that the disk uses twice.
// REQUIRES: nobody is writing to the disk.
class ThroughReader {
 public:
  ThroughReader(Disk& disk, CheckResult& result) : disk_(disk), result_(result) {}

  Task<uint64_t> read_all() {
    Progress progress(disk_.name(), "checking", disk_.size(), std::chrono::seconds(1));
    for (GuestOffset position; position.value() < disk_.size();) {
      const std::vector<BlockStatus> status =
          co_await disk_.status(position, disk_.size() - position.value(), 1);
      const GuestOffset end = position + status.front().length;
      if (status.front().is_zero) position = end;
      while (position < end) {
        progress.advance_to(position.value());
        position += co_await read_next(
            position, std::min(end - position, kReadSize - position.within(kReadSize)));
      }
    }
    progress.finish();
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

// Opens the file without its backing files, and reads all its parts.
Task<> read_all_parts(const ProbedFile& probed, OpenOptions options, CheckReport& report) {
  // Salvaging would give zeros for the very damage that is to be found.
  options.salvage = false;
  OpenedImage image;
  if (probed.driver->as_container() != nullptr) {
    const OpenedMembers members = co_await open_members(probed, options);
    if (members.damage.empty())
      co_await verify_members(*members.set, VerifiedMembers::kAll, report.result);
    image = co_await open_container(probed, members);
  } else {
    if (probed.image_info.backing) report.result.note("its parent is not checked along with it");
    options.backing.emplace_back();
    image = co_await open_image(*probed.location, options);
  }
  if (!image.damage.empty()) report.result.corruption("{}", image.damage);
  for (const PartDisk& part : image.parts) {
    ThroughReader reader(*part.disk, report.result);
    const uint64_t lost = co_await reader.read_all();
    if (probed.driver->is_archive()) report.parts.push_back({part.name, part.disk->size(), lost});
  }
}

Task<> check_by_reading(const ProbedFile& probed, const OpenOptions& options, CheckReport& report) {
  try {
    co_await read_all_parts(probed, options, report);
  } catch (const Damage& error) {
    report.result.corruption("{}", error.what());
  }
}

Task<> check_contents(const Location& location, const OpenOptions& options, CheckReport& report) {
  const ProbedFile probed = co_await probe_top_file(location, options);
  if (probed.codec == nullptr) require_support(*probed.driver, probed.name(), kRepairEdit);
  report.driver = probed.driver;
  report.is_compressed = probed.codec != nullptr;
  if (probed.driver->traits().needs_scan) {
    const OpenedImage image = co_await open_image(location, options);
    if (!image.damage.empty()) report.result.corruption("{}", image.damage);
    for (const PartDisk& part : image.parts) {
      const uint64_t lost = co_await count_lost_bytes(*part.disk);
      report.parts.push_back({part.name, part.disk->size(), lost});
    }
    co_return;
  }
  if (!probed.driver->can_write()) co_return co_await check_by_reading(probed, options, report);
  IndexedFile indexed;
  indexed.content = probed.stored;
  if (probed.codec != nullptr) indexed = co_await index_file(probed, options);
  if (indexed.damage().empty()) {
    report.result = co_await probed.driver->check(*indexed.content, false);
  } else {
    report.result.corruption("{}", indexed.damage());
  }
}

// Returns false if no server has the image.
Task<bool> check_served(const Location& location, const OpenOptions& options, CheckReport& report) {
  const Servers::Wanted wanted{&location, {.of_file = true}};
  const std::span<const Servers::Wanted> only(&wanted, 1);
  const std::vector<std::optional<OpenedImage>> views =
      co_await options.servers->freeze(only, options);
  if (!views.front()) co_return false;
  report.driver = views.front()->driver;
  report.result = co_await report.driver->check(*views.front()->served, false);
  co_return true;
}

}  // namespace

Task<CheckReport> check_file(const Location& location, bool repair, OpenOptions options) {
  CheckReport report;
  if (repair) {
    EditResult edited = co_await edit_image(location, kRepairEdit, options);
    report.driver = find_driver(edited.format);
    report.result = std::move(edited.repair);
  } else {
    bool is_served = false;
    if (options.servers != nullptr) is_served = co_await check_served(location, options, report);
    if (is_served) co_return report;
    options.servers = nullptr;
    options.salvage = true;
    options.index.use_cache = false;
    try {
      co_await check_contents(location, options, report);
    } catch (const DamagedArchive& error) {
      report.result.corruption("{}", error.what());
    }
  }
  for (const std::string& bitmap : report.result.bitmaps_in_use)
    report.result.note("the bitmap \"{}\" is inconsistent; remove it", bitmap);
  co_return report;
}

}  // namespace diskport
