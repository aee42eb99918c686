#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "formats/block/dirty_bitmap.h"
#include "formats/block/layer.h"
#include "formats/driver/check_result.h"
#include "formats/driver/create_options.h"
#include "formats/driver/editors.h"
#include "formats/driver/keyring.h"
#include "io/async/cache.h"
#include "io/index/index_file.h"

namespace diskport {

// Formats are told apart by this many leading bytes.
inline constexpr size_t kProbeSize = 512;

// An archive or a compressed stream is too damaged to open.
struct DamagedArchive : ErrorWithCode<EBADMSG> {
  using ErrorWithCode::ErrorWithCode;
};

// A disk, a configuration file or the like within an image. A plain image has one part, which has
// no name.
struct PartInfo {
  std::string name;
  uint64_t size = 0;
};

// What the headers of a file say that it holds.
struct ImageInfo {
  static ImageInfo of_image(uint64_t size) {
    ImageInfo image_info;
    image_info.parts.push_back({"", size});
    image_info.main_part = 0;
    return image_info;
  }

  std::vector<PartInfo> parts;
  std::optional<size_t> main_part;
  std::optional<NamedFile> backing;
  std::optional<std::string> data_file;
  bool may_refuse_to_open = false;  // it needs a passphrase or a check, for example
  bool is_complete = true;          // false if only a scan can tell the parts
};

// One pass over an archive, as Driver::scan() sums it up.
struct Scan {
  BlobRef map;
  BlobRef details;     // whatever else the format needs
  std::string damage;  // empty if none was found
};

// What to open of an image that holds more than its disk.
struct OpenSelection {
  std::string snapshot;        // this one, by name or ID, in place of the disk
  bool all_snapshots = false;  // as parts named "@NAME"
  std::vector<std::string> bitmaps;
  uint64_t grown_size = 0;  // while resizing: the size that the disk is about to have

  bool operator==(const OpenSelection&) const = default;
};

// All that a driver needs to open a file.
struct Source {
  // A writer cannot go on past damage.
  bool reads_around_damage() const { return salvage && !writable; }

  std::shared_ptr<File> file;
  std::shared_ptr<File> data_file{};
  Cache* cache = nullptr;
  bool writable = false;
  bool was_probed = false;  // nobody named the format
  bool salvage = false;
  bool is_being_written = false;  // by another program, so only describing it makes sense
  Keyring* keyring = nullptr;
  OpenSelection selection{};

  // For archives.
  std::shared_ptr<IndexFile> index{};
  Scan scan{};
};

struct PartLayer {
  std::string name;
  std::shared_ptr<Layer> layer;
};

// What a driver has opened.
struct OpenedParts {
  static OpenedParts of_image(std::shared_ptr<Layer> layer) {
    OpenedParts opened;
    opened.parts.push_back({"", std::move(layer)});
    opened.main_part = 0;
    return opened;
  }

  std::vector<PartLayer> parts;
  std::optional<size_t> main_part;
  // Of the main part: those that were asked for, and that the image has. Null if inconsistent.
  Bitmaps bitmaps;
};

// The code for one format. A driver has no state, and formats/image/registry.cpp lists them all.
class Driver {
 public:
  // What is special about a format. Shared code asks these, and never compares names.
  struct Traits {
    std::string_view name;  // As the user and qemu-img write it.
    // With a signature, a file that has one of these suffixes but not the signature is damaged.
    // Without one, a served directory offers only the files that have one of these suffixes.
    std::vector<std::string_view> suffixes{};
    // False only for the format that a file has when no other driver recognises it.
    bool has_signature = true;
    // An archive is read-only, has named parts, and is scanned before it is opened.
    bool is_archive = false;
    // Opening such a file shows only the disk that it describes, never its own bytes. So it may
    // be a backing file wherever it is.
    bool may_be_followed_anywhere = false;
    bool can_create = false;
    bool can_repair = false;
    // The option of create() that names a second file to be made, if there is one.
    std::string_view data_file_option{};
    // What users tend to leave off the start of a part's name.
    std::string_view part_prefix{};
  };

  explicit Driver(Traits traits) : traits_(std::move(traits)) {}
  virtual ~Driver() = default;

  const Traits& traits() const { return traits_; }
  std::string_view name() const { return traits_.name; }
  bool is_archive() const { return traits_.is_archive; }

  // `head` is the first kProbeSize bytes of a file, padded with zeros.
  virtual bool recognises(ConstBytes head) const = 0;

  // These two read only headers, front to back, and the index if the source has one.
  virtual Task<ImageInfo> read_info(Source source) const = 0;
  // Adds the format's own facts to `info`, under qemu-img's keys where the meaning is the same.
  virtual Task<> describe(Source source, Json& info) const = 0;

  // Reads an archive front to back, and stores where everything lies.
  virtual Task<Scan> scan(File& /*file*/, IndexFile& /*index*/, bool /*salvage*/) const {
    co_return Scan();
  }
  // Not 0 if a salvaging scan finds its place again where any number of bytes has gone missing. It
  // is the most that one header of the archive describes.
  virtual uint64_t max_record_size() const { return 0; }
  virtual Task<OpenedParts> open(Source source) const = 0;

  // Examines the metadata. With `repair`, also mends what can be mended and examines it again.
  virtual Task<CheckResult> check(File& /*file*/, bool /*repair*/) const {
    co_return CheckResult();
  }

  // Fills an empty file. The size is a multiple of 512.
  // NOLINTNEXTLINE(performance-unnecessary-value-param): drivers use it up
  virtual Task<> create(File& /*file*/, CreateOptions /*create_options*/) const {
    refuse_to_write();
  }
  // Growing a disk takes two steps, between which the new part is zeroed through
  // OpenSelection::grown_size.
  virtual Task<> prepare_resize(const Source& /*source*/, uint64_t /*size*/) const {
    refuse_to_write();
  }
  virtual Task<> set_size(File& /*file*/, uint64_t /*size*/) const { refuse_to_write(); }

  // These return null if the format has no such thing.
  virtual const SnapshotEditor* snapshots() const { return nullptr; }
  virtual const BitmapEditor* bitmaps() const { return nullptr; }

 private:
  [[noreturn]] void refuse_to_write() const {
    fail(ENOTSUP, "the format {} is only for reading", name());
  }

  const Traits traits_;
};

}  // namespace diskport
