#pragma once

#include <any>
#include <memory>
#include <optional>
#include <vector>

#include "formats/block/dirty_bitmap.h"
#include "formats/block/layer.h"
#include "formats/driver/batch.h"
#include "formats/driver/check_result.h"
#include "formats/driver/create_options.h"
#include "formats/driver/editors.h"
#include "formats/driver/journal.h"
#include "formats/driver/keyring.h"
#include "io/async/cache.h"
#include "io/index/index_file.h"

namespace diskport {

// Formats are told apart by this many leading bytes.
inline constexpr size_t kProbeSize = 512;

// An archive, a compressed stream or an image of a read-only format is too damaged to open.
struct DamagedArchive : Damage {
  explicit DamagedArchive(const Message& message) : Damage(message, EBADMSG) {}
};

[[noreturn]] inline void fail_as_damaged(const File& file, std::string_view cause) {
  fail_as<DamagedArchive>("{}: damaged: {}; use another copy", file.name(), cause);
}

// No image of a read-only format may be larger, so that offsets within it cannot overflow.
inline constexpr uint64_t kMaxReadOnlySize = uint64_t{1} << 50;

// A disk, a configuration file or the like within an image. A plain image has one part, which has
// no name.
struct PartInfo {
  std::string name;
  uint64_t size = 0;
  bool is_disk = true;  // False for configuration, memory and the like.
};

// How an image of VMware, Microsoft or VirtualBox refers to its backing file, which is in the same
// format and which they call its parent.
struct ParentLink {
  // The paths as they are recorded, in Windows's or Unix's form, the likeliest first. With none,
  // the parent is searched for.
  std::vector<std::string> paths;
  std::vector<std::string> ids;  // The parent has one of these among its ImageInfo::ids.
  std::string revision{};        // Its ImageInfo::revision when the child was made, if known.
};

// What the headers of a file say that it holds.
struct ImageInfo {
  static ImageInfo of_image(uint64_t size) {
    ImageInfo image_info;
    image_info.parts.push_back({"", size});
    image_info.main_part = 0;
    return image_info;
  }

  // REQUIRES: the link has an ID.
  void set_parent(ParentLink link, std::string_view format) {
    backing = {link.paths.empty() ? link.ids.front() : link.paths.front(), std::string(format)};
    parent = std::move(link);
  }

  std::vector<PartInfo> parts;
  std::optional<size_t> main_part;
  std::optional<NamedFile> backing;
  std::optional<ParentLink> parent;  // If this is set, the backing file is found and checked by it.
  std::vector<std::string> ids;
  std::string revision;                // It changes with the content, in a format whose IDs do not.
  std::optional<std::string> key_id;   // Set if a datastore's key encrypts or signs it.
  std::string origin;                  // See CreateOptions::origin.
  std::optional<int64_t> backup_time;  // In seconds since 1970.
  bool is_encrypted = false;
  // QEMU opens the file but reads other data from it, as when it ignores the parent.
  bool is_misread_by_qemu = false;
  // The file is an extent of some other image, which may have more of them and a parent.
  bool is_lone_extent = false;
  // The files that must open for the image to open, and that are locked along with it.
  std::vector<std::string> data_files;
  bool may_refuse_to_open = false;  // It needs a passphrase or a check, for example.
  bool is_complete = true;          // False if only scanning or opening finds all the parts.
  std::any header;                  // What the driver has parsed, for ImageFiles::header.
};

// The result of Driver::scan(). The blobs are stored in the archive's index.
struct Scan {
  BlobRef map;         // the directory of a BlockMap
  BlobRef details;     // whatever else the format needs
  std::string damage;  // empty if none was found
};

// What to open of an image that holds more than its disk.
struct OpenSelection {
  std::string snapshot;        // Open the snapshot with this name or ID in place of the disk.
  bool all_snapshots = false;  // Also open each snapshot, as a part named "@NAME".
  std::vector<std::string> bitmaps;
  bool enabled_bitmaps = false;  // Fill in OpenedParts::enabled_bitmaps, even when only reading.
  uint64_t grown_size = 0;       // During a resize, the size that the disk is about to have.

  bool operator==(const OpenSelection&) const = default;
};

class DatastoreFiles;

// Opens the files that an image names for its own data, such as extents, under the rule
// for named files. A driver may keep it for as long as the image is open. Thread-safe.
class NamedFileOpener {
 public:
  virtual ~NamedFileOpener() = default;

  // A name from ImageInfo::data_files returns the file that was opened along with the image, which
  // is writable if the image is. Any other name is opened now and read-only, which may block.
  virtual std::shared_ptr<File> open(const std::string& name) const = 0;
  // Returns null if this cannot reach the directories around the image.
  virtual const DatastoreFiles* as_datastore_files() const { return nullptr; }
};

// What a driver reads an image from.
struct ImageFiles {
  std::shared_ptr<File> file;  // Decompressed, if the stored file is a compressed stream.
  std::shared_ptr<const NamedFileOpener> named_files{};
  // These two are set once the file has been indexed, except that a stream with an index of its own
  // may need none. If the format has no scan(), `scan` has only the damage.
  std::shared_ptr<IndexFile> index{};
  Scan scan{};
  // If this is set, it is what read_info() has found in the same open file.
  std::any header{};
};

// Returns the header that has been read already, or else runs `read`.
template <typename Header>
Task<Header> known_header(const ImageFiles& files, Task<Header> read) {
  if (files.header.has_value()) co_return std::any_cast<const Header&>(files.header);
  co_return co_await read;
}

struct OpenMode {
  // A writable image never reads around damaged metadata, since writing could make it worse.
  bool reads_around_damage() const { return salvage && !writable; }

  bool writable = false;
  bool salvage = false;
  bool was_probed = false;        // The user did not name the format.
  bool has_other_writer = false;  // Another program may be changing the file.
  // All of the disk will be read, so it is worth learning where the tables are. Data that is mapped
  // onto one of them then counts as lost.
  bool verifies = false;
  // A writer of this process has just closed the image, and had found no damage. So the data need
  // not be checked again, but clients may still be receiving what was spliced from the file.
  bool follows_writer = false;
  // The writer need not look for free space before this. See LayerWriter::first_free_offset().
  HostOffset first_free{};
};

// How a driver is to open an image.
// REQUIRES: the cache outlives the image, and the keyring outlives the call of Driver::open().
struct OpenContext {
  std::reference_wrapper<Cache> cache;
  Keyring* keyring = nullptr;
  OpenMode mode{};
  OpenSelection selection{};
  Safekeeping safekeeping{};
  std::shared_ptr<const DataCipher> cipher{};  // If this is set, it takes the place of the keyring.
};

struct PartLayer {
  std::string name;
  std::shared_ptr<Layer> layer;
  bool is_disk = true;
  std::string snapshot_id{};  // Empty unless the part is an internal snapshot.
};

// How many of these an image has besides its disk.
struct ImageExtras {
  uint64_t snapshots = 0;
  uint64_t bitmaps = 0;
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
  // The main part's bitmaps that were asked for and exist. An inconsistent one is null.
  Bitmaps bitmaps;
  Bitmaps enabled_bitmaps;  // Those that are consistent and have recorded every change.
  ImageExtras extras;
  std::shared_ptr<const DataCipher> cipher;  // Null unless the image is encrypted.
};

// Reads the parts of an image once, in the order in which they are stored.
class Extractor {
 public:
  virtual ~Extractor() = default;

  virtual ImageInfo image_info() const = 0;
  // Asks for a part, by its index.
  // REQUIRES: next() has not been called.
  virtual void select(size_t part) = 0;
  // Returns more of the selected parts, or nothing once they are complete and have passed all
  // checks. Each byte comes once, except that a part which is not a disk may leave out zeros.
  // It throws Damage otherwise, and any earlier batch may then be wrong. A batch must not
  // outlive the extractor.
  virtual Task<std::optional<Batch>> next() = 0;
};

class ContainerDriver;
class DatastoreDriver;

// The code for one format. A driver has no state, and formats/image/registry.cpp lists them all.
class Driver {
 public:
  // What is special about a format. Shared code asks these, and never compares names.
  struct Traits {
    std::string_view name;     // As the user and qemu-img write it.
    std::string_view alias{};  // Another name by which users know the format.
    // With a signature, a file that has one of these suffixes but not the signature is damaged.
    // Without one, a served directory offers only the files that have one of these suffixes.
    std::vector<std::string_view> suffixes{};
    // False only for the format that a file has when no other driver recognises it.
    bool has_signature = true;
    // A file may have its signature only in its last sector. See recognises_footer().
    bool has_footer = false;
    // An archive is read-only, has named parts, and is never a backing file.
    bool is_archive = false;
    // It has no tables to look an offset up in, so it is read once to build an index. See scan().
    bool needs_scan = false;
    // Opening such a file shows only the disk that it describes, never its own bytes. So it may
    // be a backing file wherever it is.
    bool may_be_followed_anywhere = false;
    // Images can be written, created and resized. Any other format is always opened read-only.
    bool can_write = false;
    bool can_repair = false;
    bool can_compress = false;
    // An image stores the name of its backing file's format, whatever that is.
    bool records_backing_format = false;
    // A writer holds changes to tables in memory, and records them in a Journal. See recover().
    bool has_journal = false;
    // An archive's parts can be copied out in one pass, with no index. See extract().
    bool can_extract = false;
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
  bool can_write() const { return traits_.can_write; }

  // Returns whether the file has this format's signature. `head` is its first kProbeSize bytes,
  // padded with zeros.
  virtual bool recognises(ConstBytes head) const = 0;
  // These two look for a weak signature, which a raw disk may also have for a good reason, as when
  // its guest has written a tar archive to it. formats/image/recognition.h says when one counts.
  // `tail` is the last kProbeSize bytes, and zeroing some of them must not complete a footer.
  virtual bool resembles(ConstBytes /*head*/) const { return false; }
  virtual bool recognises_footer(ConstBytes /*tail*/) const { return false; }
  // Whether a file with one of the format's suffixes is, by the rest of its name, raw data.
  virtual bool names_raw_extent(std::string_view /*file_name*/) const { return false; }

  // read_info() and describe() read only headers, front to back, and the index if there is one.
  // The size of a compressed file is unknown at that stage, and reads as 2^62 until its end is met.
  virtual Task<ImageInfo> read_info(ImageFiles files) const = 0;
  // Adds the format's own facts to `info`, under qemu-img's keys where the meaning is the same.
  // `is_being_written` says that another program has the image open for writing.
  virtual Task<> describe(ImageFiles files, bool is_being_written, Json& info) const = 0;

  // Reads an archive front to back, and records in `index` where everything is stored.
  virtual Task<Scan> scan(File& /*file*/, IndexFile& /*index*/, bool /*salvage*/) const {
    co_return Scan();
  }
  // Returns the most bytes that one record of the archive can take, with its header. Returns 0 if a
  // salvaging scan cannot find the next record after an unknown number of bytes has been lost.
  virtual uint64_t max_record_size() const { return 0; }
  virtual Task<OpenedParts> open(ImageFiles files, OpenContext context) const = 0;
  // Reads the header, and returns an extractor that goes on from there and never back. The file
  // must outlive it.
  virtual Task<std::unique_ptr<Extractor>> extract(File& file) const {
    fail(ENOTSUP, "{}: the format {} cannot be read in one pass", file.name(), name());
  }

  // Commits what a writer that has ended has left in its journal. It needs no key and no backing
  // file, reads only the metadata that has changed, and may be repeated if it is cut short.
  // REQUIRES: nothing else has written to the image since.
  virtual Task<> recover(ImageFiles /*files*/, OpenContext /*context*/,
                         const JournalContents& /*journal*/) const {
    refuse_to_write();
  }

  // Checks the metadata. With `repair`, also repairs what it can and then checks again. A format
  // that cannot be written is checked by reading it instead.
  virtual Task<CheckResult> check(File& file, bool /*repair*/) const {
    fail(ENOTSUP, "{}: the format {} has no check", file.name(), name());
  }

  // Writes a new image into `file`.
  // REQUIRES: the file is empty. Except for raw, the size of the disk is a multiple of 512.
  virtual Task<> create(File& /*file*/, CreateOptions /*create_options*/) const {
    refuse_to_write();
  }
  // A disk grows in three steps. prepare_resize() makes room in the image. The caller then opens it
  // with OpenSelection::grown_size and zeroes the added range. set_size() records the size last, so
  // that a crash cannot expose old bytes in that range.
  virtual Task<> prepare_resize(const ImageFiles& /*files*/, uint64_t /*size*/) const {
    refuse_to_write();
  }
  virtual Task<> set_size(File& /*file*/, uint64_t /*size*/) const { refuse_to_write(); }

  // Replaces the backing file, atomically and durably. One with no name stands for none.
  virtual Task<> set_backing(File& /*file*/, const NamedFile& /*backing*/) const {
    refuse_to_write();
  }

  // Replaces ImageInfo::origin by one of the same length, atomically and durably.
  virtual Task<> set_origin(File& /*file*/, std::string /*origin*/) const { refuse_to_write(); }

  // These return null if the format has no such thing.
  virtual const SnapshotEditor* snapshots() const { return nullptr; }
  virtual const BitmapEditor* bitmaps() const { return nullptr; }
  // Returns null unless the format holds files, which are then opened in its place.
  virtual const ContainerDriver* as_container() const { return nullptr; }
  // Returns null unless the format's images are directories in a datastore.
  virtual const DatastoreDriver* as_datastore() const { return nullptr; }

 private:
  [[noreturn]] void refuse_to_write() const {
    fail(ENOTSUP, "the format {} is only for reading", name());
  }

  const Traits traits_;
};

}  // namespace diskport
