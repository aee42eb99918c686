// A datastore has its chunks in .chunks, and each snapshot in [ns/NAME/...]TYPE/ID/TIME. In S3, the
// snapshots are one level further down, in .cnt.
#include "formats/pbs/pbs_driver.h"

#include <nlohmann/json.hpp>

#include "formats/block/raw_layer.h"
#include "formats/driver/boot_disk.h"
#include "formats/driver/memory_layer.h"
#include "formats/pbs/blob.h"
#include "formats/pbs/chunked_disk.h"
#include "io/base/assert.h"
#include "io/base/log.h"
#include "io/base/parsing.h"

namespace diskport::pbs {
namespace {

constexpr std::string_view kChunkDirectory = ".chunks";
constexpr std::string_view kContentDirectory = ".cnt";

// Goes up from the snapshot, past its namespaces. A datastore may itself be in a directory that is
// named like a namespace, so each level is searched. Storage that cannot list is taken at its word.
ChunkStore find_chunk_store(const ImageFiles& files) {
  const std::shared_ptr<const DatastoreFiles> datastore(files.named_files,
                                                        files.named_files->as_datastore_files());
  DISKPORT_ASSERT(datastore != nullptr);
  const std::string snapshot = datastore->directory();
  std::vector<std::string_view> components = split(snapshot, "/");
  std::string root;
  std::vector<std::string> names;
  for (size_t levels = 3; levels != 0 && levels <= components.size();) {
    components.resize(components.size() - levels);
    for (; levels != 0; --levels) root += "../";
    names = datastore->names_in(root);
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
  const std::string directory = fmt::format("{}{}/", root, kChunkDirectory);
  datastore->require_chunks_allowed(directory);
  return {datastore, directory};
}

struct OpenedFile {
  PartLayer part;
  std::string text{};  // of a blob
};

Task<OpenedFile> open_listed_file(const ListedFile& listed, const ChunkStore& store,
                                  std::shared_ptr<const Key> key, const OpenContext& context) {
  const std::shared_ptr<File> file = store.files->open(listed.name);
  OpenedFile opened{{listed.part_name(), nullptr, listed.is_disk()}};
  if (listed.is_disk()) {
    const std::shared_ptr<File> disk =
        co_await open_chunked_disk(*file, listed, store, key, context);
    opened.part.layer = std::make_shared<RawLayer>(disk, false);
  } else {
    opened.text = co_await read_blob_file(*file, key.get(), listed.checksum);
    opened.part.layer = std::make_shared<MemoryLayer>(file->name(), opened.text);
  }
  co_return opened;
}

class PbsDriver final : public DatastoreDriver {
 public:
  PbsDriver()
      : DatastoreDriver({.name = "pbs",
                         .suffixes = {".fidx", ".didx"},
                         .is_archive = true,
                         .part_prefix = "drive-"},
                        {.manifest_name = kManifestName,
                         .chunk_directory = kChunkDirectory,
                         .content_directory = kContentDirectory}) {}

  bool recognises(ConstBytes /*head*/) const override { return false; }
  bool resembles(ConstBytes head) const override { return is_blob(head) || is_index(head); }

  bool may_hold_key(const std::filesystem::path& key_file,
                    const std::string& key_id) const override {
    return Key::may_be_in(key_file, key_id);
  }

  // The configuration may be encrypted, so its size and the boot disk are known only on opening.
  Task<ImageInfo> read_info(ImageFiles files) const override {
    const Manifest manifest = co_await Manifest::read(*files.file);
    ImageInfo image_info;
    for (const ListedFile& listed : manifest.files) {
      image_info.parts.push_back({listed.part_name(),
                                  listed.is_disk() ? listed.size : File::kUnknownSize,
                                  listed.is_disk()});
    }
    image_info.main_part = find_boot_disk(image_info.parts, "");
    image_info.is_complete = false;
    image_info.backup_time = manifest.backup_time;
    if (!manifest.signature.empty()) image_info.key_id = manifest.key_fingerprint;
    image_info.is_encrypted = manifest.is_encrypted();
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
    std::vector<PartInfo> listed_parts;
    std::string config;
    for (const ListedFile& listed : manifest.files) {
      listed_parts.push_back({listed.part_name(), listed.size, listed.is_disk()});
      const std::shared_ptr<const Key> key = listed.is_encrypted ? signer : nullptr;
      try {
        const OpenedFile file = co_await open_listed_file(listed, store, key, context);
        if (file.part.name == kProxmoxConfigName) config = file.text;
        opened.parts.push_back(file.part);
      } catch (const Error& error) {
        if (!is_damage(error) && error.code() != ENOENT) throw;
        if (!context.mode.salvage)
          fail_as<DamagedArchive>("{}, or {} to get the other parts", error.what(),
                                  Remedy::kSalvage);
        log::warning("{}", error.what());
      }
    }
    if (opened.parts.empty()) fail_as_damaged(*files.file, "none of its parts is left");
    // If the boot disk has been left out, no other may take its place.
    const std::optional<size_t> boot_disk = find_boot_disk(listed_parts, config);
    for (size_t index = 0; boot_disk && index < opened.parts.size(); ++index) {
      if (opened.parts[index].name == listed_parts[*boot_disk].name) opened.main_part = index;
    }
    co_return opened;
  }
};

}  // namespace

const Driver& driver() {
  static const PbsDriver instance;
  return instance;
}

}  // namespace diskport::pbs
