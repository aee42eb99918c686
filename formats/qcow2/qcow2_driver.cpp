#include "formats/qcow2/qcow2_driver.h"

#include "formats/qcow2/description.h"
#include "formats/qcow2/edit/bitmaps.h"
#include "formats/qcow2/edit/check.h"
#include "formats/qcow2/edit/create.h"
#include "formats/qcow2/edit/resize.h"
#include "formats/qcow2/edit/snapshot_filling.h"
#include "formats/qcow2/edit/snapshots.h"
#include "formats/qcow2/header.h"
#include "formats/qcow2/open.h"
#include "formats/qcow2/recovery.h"
#include "io/base/byte_reader.h"

namespace diskport::qcow2 {
namespace {

class Qcow2Snapshots final : public SnapshotEditor {
 public:
  Task<> list(File& file, Json& items) const override { return describe_snapshots(file, items); }
  Task<> prefetch(File& file) const override { return prefetch_tables(file); }
  Task<> create(File& file, std::string name) const override {
    return create_snapshot(file, std::move(name));
  }
  Task<> revert(File& file, std::string snapshot) const override {
    return revert_to_snapshot(file, std::move(snapshot));
  }
  Task<> remove(File& file, std::string snapshot) const override {
    return delete_snapshot(file, std::move(snapshot));
  }
  Task<> fill(File& file, const SnapshotFilling& filling) const override {
    return fill_snapshots(file, filling);
  }
};

class Qcow2Bitmaps final : public BitmapEditor {
 public:
  Task<> list(File& file, bool is_being_written, Json& items) const override {
    return describe_bitmaps(file, is_being_written, items);
  }
  Task<> add(File& file, std::string name, uint64_t granularity) const override {
    return add_bitmap(file, std::move(name), granularity);
  }
  Task<> remove(File& file, std::string name) const override {
    return remove_bitmap(file, std::move(name));
  }
  Task<> clear(File& file, std::string name) const override {
    return clear_bitmap(file, std::move(name));
  }
  Task<> set_enabled(File& file, std::string name, bool enabled) const override {
    return set_bitmap_enabled(file, std::move(name), enabled);
  }
};

class Qcow2Driver final : public Driver {
 public:
  Qcow2Driver()
      : Driver({.name = "qcow2",
                .suffixes = {".qcow2"},
                .may_be_followed_anywhere = true,
                .can_write = true,
                .can_repair = true,
                .can_compress = true,
                .records_backing_format = true,
                .has_journal = true,
                .data_file_option = "data_file"}) {}

  bool recognises(ConstBytes head) const override {
    return ByteReader(head).take<Be32>() == kMagic;
  }

  Task<ImageInfo> read_info(ImageFiles files) const override {
    const Header header = co_await read_header(*files.file);
    ImageInfo image_info = ImageInfo::of_image(header.disk_size());
    image_info.header = header;
    image_info.backing = header.backing_file();
    image_info.origin = as_text(header.extension(ExtensionType::kOrigin));
    if (const auto name = header.data_file_name()) image_info.data_files.push_back(*name);
    image_info.is_encrypted = header.encryption() != Encryption::kNone;
    image_info.may_refuse_to_open = image_info.is_encrypted || header.is_half_reverted() ||
                                    header.has_incompatible(kDirty | kCorrupt | kExternalDataFile);
    co_return image_info;
  }

  Task<> describe(ImageFiles files, bool is_being_written, Json& info) const override {
    co_await describe_image(*files.file, is_being_written, info);
  }
  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    return open_parts(std::move(files), std::move(context));
  }
  Task<> recover(ImageFiles files, OpenContext context,
                 const JournalContents& journal) const override {
    return recover_image(std::move(files), std::move(context), journal);
  }
  Task<CheckResult> check(File& file, bool repair) const override {
    return check_image(file, repair);
  }
  Task<> create(File& file, CreateOptions create_options) const override {
    return create_image(file, std::move(create_options));
  }
  Task<> prepare_resize(const ImageFiles& files, uint64_t size) const override {
    return grow_tables(files, size);
  }
  Task<> set_size(File& file, uint64_t size) const override { return set_disk_size(file, size); }
  Task<> set_origin(File& file, std::string origin) const override {
    Header header = co_await read_header(file);
    header.set_extension(ExtensionType::kOrigin, as_bytes(origin));
    co_await write_header(file, header);
    co_await file.sync();
  }

  Task<> set_backing(File& file, const NamedFile& backing) const override {
    return replace_backing_file(file, backing);
  }

  const SnapshotEditor* snapshots() const override { return &snapshots_; }
  const BitmapEditor* bitmaps() const override { return &bitmaps_; }

 private:
  Qcow2Snapshots snapshots_;
  Qcow2Bitmaps bitmaps_;
};

}  // namespace

const Driver& driver() {
  static const Qcow2Driver instance;
  return instance;
}

}  // namespace diskport::qcow2
