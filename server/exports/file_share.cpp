#include "server/exports/share.h"

namespace diskport {
namespace {

// It holds a pin and no lease, so that a reload can reopen a volume that no client is using.
class FileShare final : public Share {
 public:
  FileShare(ShareSettings settings, FileLocation location, VolumePool& pool)
      : Share(std::move(settings), pool),
        location_(std::move(location)),
        pin_(pool.pin(wish_for(location_))) {}

  Task<std::vector<ExportInfo>> list() override {
    const VolumePool::Lease volume = co_await volumes().acquire(wish_for(location_));
    std::vector<ExportInfo> infos;
    for (const std::string& name : part_names(*volume, !settings().name.empty())) {
      infos.push_back(*export_of(volume, name));
    }
    co_return infos;
  }

  Task<std::optional<Export>> open(std::string name) override {
    const VolumePool::Lease volume = co_await volumes().acquire(wish_for(location_));
    co_return export_of(volume, name);
  }

 private:
  const FileLocation location_;
  const VolumePool::Pin pin_;
};

}  // namespace

Task<std::unique_ptr<Share>> share_file(ShareSettings settings, FileLocation location,
                                        VolumePool& volumes,
                                        std::vector<VolumePool::Lease>& leases) {
  // The lease comes first, so that the share's pin goes to the volume that it will use.
  const VolumePool::Wish wish{location, settings.open, settings.name};
  const VolumePool::Lease volume = co_await volumes.acquire(wish);
  leases.push_back(volume);
  std::unique_ptr<Share> share =
      std::make_unique<FileShare>(settings, std::move(location), volumes);
  const std::optional<Export> main = co_await share->open(std::string());
  if (main && settings.exported.offset != 0 && main->size == 0) {
    fail(EINVAL, "{}: the offset {} is not within the disk's {} bytes", settings.path.native(),
         settings.exported.offset, main->disk->size());
  }
  co_return share;
}

}  // namespace diskport
