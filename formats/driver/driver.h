#pragma once

#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <vector>

#include "formats/block/dirty_bitmap.h"
#include "formats/block/layer.h"
#include "formats/driver/check_result.h"
#include "formats/driver/create_options.h"
#include "formats/driver/keyring.h"
#include "io/async/cache.h"
#include "io/index/index_file.h"

namespace diskport {

using Json = nlohmann::ordered_json;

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

// A driver's entry points. To add a format, implement this and list it in registry.cpp.
class Driver {
 public:
  virtual ~Driver() = default;

  virtual std::string_view name() const = 0;
  // `head` is the first kProbeSize bytes, padded with zeros.
  virtual bool recognises(ConstBytes head) const = 0;
  // An archive is read-only, has named parts, and is scanned before it is opened.
  virtual bool is_archive() const { return false; }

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

 private:
  [[noreturn]] void refuse_to_write() const {
    fail(ENOTSUP, "the format {} is only for reading", name());
  }
};

}  // namespace diskport
