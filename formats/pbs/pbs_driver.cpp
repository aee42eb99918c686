// A datastore has its chunks in .chunks, and each snapshot in [ns/NAME/...]TYPE/ID/TIME. In S3, the
// snapshots are one level further down, in .cnt.
#include "formats/pbs/pbs_driver.h"

#include <nlohmann/json.hpp>

#include "formats/block/raw_layer.h"
#include "formats/driver/boot_disk.h"
#include "formats/driver/memory_layer.h"
#include "formats/pbs/blob.h"
#include "formats/pbs/chunked_disk.h"
#include "io/base/log.h"
#include "io/base/parsing.h"

namespace diskport::pbs {
namespace {

constexpr std::string_view kChunkDirectory = ".chunks";
constexpr std::string_view kContentDirectory = ".cnt";

// Goes up from the snapshot, past its namespaces. A datastore may itself be in a directory that is
// named like a namespace, so each level is searched. Storage that cannot list is taken at its word.
ChunkStore find_chunk_store(const ImageFiles& files) {
  const std::string snapshot = files.named_files->directory();
  std::vector<std::string_view> components = split(snapshot, "/");
  std::string root;
  std::vector<std::string> names;
  for (size_t levels = 3; levels != 0 && levels <= components.size();) {
    components.resize(components.size() - levels);
    for (; levels != 0; --levels) root += "../";
    names = files.named_files->names_in(root);
    if (std::ranges::count(names, kChunkDirectory) != 0) break;
    if (components.size() >= 2 && components[components.size() - 2] == "ns") levels = 2;
    if (!components.empty() && components.back() == kContentDirectory) levels = 1;
  }
  if (root.empty() || (!names.empty() && std::ranges::count(names, kChunkDirectory) == 0)) {
    fail(ENOENT,
         "{}: its data is in the datastore's directory {}, which is missing; use the snapshot "
         "where it is in a whole datastore",
         files.file->name(), kChunkDirectory);
  }
  return {files.named_files, fmt::format("{}{}/", root, kChunkDirectory)};
}

// The disks can do without a configuration file, so salvaging leaves a damaged one out.
Task<std::optional<std::string>> read_listed_blob(File& file, const ListedFile& listed,
                                                  const Key* key, bool salvage) {
  try {
    co_return co_await read_blob_file(file, key, listed.checksum);
  } catch (const DamagedArchive& error) {
    if (!salvage)
      fail_as<DamagedArchive>("{}, or {} to do without it", error.what(), Remedy::kSalvage);
    log::warning("{}", error.what());
  }
  co_return std::nullopt;
}

class PbsDriver final : public Driver {
 public:
  PbsDriver()
      : Driver({.name = "pbs",
                .is_archive = true,
                .part_prefix = "drive-",
                .manifest_name = kManifestName,
                .chunk_directory = kChunkDirectory,
                .content_directory = kContentDirectory}) {}

  bool recognises(ConstBytes /*head*/) const override { return false; }
  bool resembles(ConstBytes head) const override { return is_blob(head) || is_index(head); }

  // The configuration may be encrypted, so its size and the boot disk are known only on opening.
  Task<ImageInfo> read_info(ImageFiles files) const override {
    const Manifest manifest = co_await Manifest::read(*files.file);
    ImageInfo image_info;
    for (const ListedFile& listed : manifest.files) {
      image_info.parts.push_back({listed.part_name(),
                                  listed.is_disk() ? listed.size : File::kUnknownSize,
                                  listed.is_disk()});
      image_info.data_files.push_back(listed.name);
    }
    image_info.main_part = find_boot_disk(image_info.parts, "");
    image_info.is_complete = false;
    co_return image_info;
  }

  Task<> describe(ImageFiles files, bool /*is_being_written*/, Json& info) const override {
    const Manifest manifest = co_await Manifest::read(*files.file);
    if (manifest.is_encrypted()) info["encrypted"] = true;
    info["format-specific"]["type"] = name();
    Json& data = info["format-specific"]["data"];
    data["backup-type"] = manifest.backup_type;
    data["backup-id"] = manifest.backup_id;
    data["date-sec"] = manifest.backup_time;
    data["signed"] = !manifest.signature.empty();
    if (!manifest.key_fingerprint.empty())
      data["key-fingerprint"] = short_fingerprint(manifest.key_fingerprint);
    if (!manifest.verify_state.empty()) data["verify-state"] = manifest.verify_state;
    if (!manifest.notes.empty()) data["notes"] = manifest.notes;
  }

  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    const Manifest manifest = co_await Manifest::read(*files.file);
    const std::shared_ptr<const Key> signer = manifest.authenticate(*files.file, *context.keyring);
    const ChunkStore store = find_chunk_store(files);
    OpenedParts opened;
    std::vector<PartInfo> disks;
    std::string config;
    for (const ListedFile& listed : manifest.files) {
      const std::shared_ptr<File> file = files.named_files->open(listed.name);
      const std::shared_ptr<const Key> key = listed.is_encrypted ? signer : nullptr;
      const std::string part = listed.part_name();
      if (listed.is_disk()) {
        const std::shared_ptr<File> disk =
            co_await open_chunked_disk(*file, listed, store, key, context);
        opened.parts.push_back({part, std::make_shared<RawLayer>(disk, false)});
        disks.push_back({part, listed.size});
        continue;
      }
      const std::optional<std::string> content =
          co_await read_listed_blob(*file, listed, key.get(), context.mode.salvage);
      if (!content) continue;
      if (part == kProxmoxConfigName) config = *content;
      opened.parts.push_back({part, std::make_shared<MemoryLayer>(file->name(), *content), false});
    }
    opened.main_part = find_boot_disk(disks, config);
    co_return opened;
  }
};

}  // namespace

const Driver& driver() {
  static const PbsDriver instance;
  return instance;
}

}  // namespace diskport::pbs
