// The target of a live restore is a qcow2 overlay on its source, until a job has filled it.
#pragma once

#include <deque>
#include "formats/image/opened_image.h"
#include "formats/image/probe.h"
#include "io/async/async_mutex.h"

namespace diskport {

bool is_unfinished_restore(const ImageInfo& image_info);

// What a target's header says of where it is from. Both are fingerprints.
struct RestoreOrigin {
  // Returns nothing unless the image has been made by a restore.
  static std::optional<RestoreOrigin> of(const ImageInfo& image_info);
  std::string text() const { return name + " " + content; }

  std::string name;     // That of the source's name, and of the part that was asked for.
  std::string content;  // That of the source's files, and of the part that it is.
};

// The source of one or more targets. It is open only while one of them is unfinished. Thread-safe.
class RestoreSource final : public Restorable {
 public:
  struct Opened {
    std::string content_of(const PartDisk& part) const;

    OpenedImage image;
    std::vector<LocationPtr> locations;
    std::string facts;  // They change along with its files.
  };

  RestoreSource(StorageName name, OpenOptions options, uint64_t rate)
      : name_(std::move(name)), options_(std::move(options)), rate_(rate) {}

  const StorageName& name() const { return name_; }
  uint64_t rate() const override { return rate_; }
  std::string name_fingerprint(const std::string& part) const;
  // What an unfinished target names in place of a backing file. QEMU knows no such protocol.
  NamedFile placeholder() const;
  // May block, and takes long if an index has to be built.
  Task<std::shared_ptr<const Opened>> open();
  Task<std::shared_ptr<SourceLayer>> layer_for(const ProbedFile& target) override;

 private:
  const StorageName name_;
  const OpenOptions options_;
  const uint64_t rate_;
  AsyncMutex mutex_;  // Guards opened_.
  std::weak_ptr<const Opened> opened_;
};

// One disk of the source, as the backing layer of its target. It notes where clients read, so that
// the job can store that while it is still in the cache.
class SourceLayer final : public Layer, private ExtentDecoder {
 public:
  SourceLayer(std::shared_ptr<const RestoreSource::Opened> source, std::shared_ptr<Disk> disk)
      : source_(std::move(source)), disk_(std::move(disk)) {}

  const std::string& name() const override { return disk_->name(); }
  uint64_t size() const override { return disk_->size(); }
  Task<Extent> map(GuestOffset offset, uint64_t length) override;
  ExtentDecoder* decoder() override { return this; }

  // Reading this is not noted.
  Disk& disk() const { return *disk_; }
  bool has_waiting_client() const { return readers_ != 0; }
  // Returns the oldest of the reads that have ended and have not been taken, if any.
  std::optional<std::pair<GuestOffset, uint64_t>> take_read();

 private:
  Task<> decode(uint64_t token, GuestOffset offset, Bytes into) override;

  const std::shared_ptr<const RestoreSource::Opened> source_;
  const std::shared_ptr<Disk> disk_;
  std::atomic<unsigned> readers_ = 0;
  std::mutex mutex_;  // Guards reads_.
  std::deque<std::pair<GuestOffset, uint64_t>> reads_;
};

// Fails for an unfinished restore that is opened without its source.
[[noreturn]] void fail_as_unfinished(const ProbedFile& target);

}  // namespace diskport
