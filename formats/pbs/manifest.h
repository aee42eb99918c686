// A snapshot is a directory whose manifest lists its other files.
#pragma once

#include "formats/driver/driver.h"
#include "formats/pbs/key.h"

namespace diskport::pbs {

inline constexpr std::string_view kManifestName = "index.json.blob";

struct ListedFile {
  // Returns "drive-scsi0" for drive-scsi0.img.fidx, which is what a VMA calls that disk.
  std::string part_name() const;
  bool is_disk() const { return name.ends_with(".fidx"); }

  std::string name;
  // For a disk, these are the disk's size and the hash of its digests. For a blob, they are those
  // of the stored file.
  uint64_t size = 0;
  std::string checksum;
  bool is_encrypted = false;
};

struct Manifest {
  // Fails unless the manifest is sound and lists a disk.
  static Task<Manifest> read(File& file);
  static Manifest parse(const File& file, std::string_view text);

  // Returns the key that has signed the manifest, or null if the snapshot can be read without one
  // and none was given. Fails if the key is missing or wrong, or the signature is. May block.
  std::shared_ptr<const Key> authenticate(const File& file, Keyring& keyring) const;
  bool is_encrypted() const { return std::ranges::any_of(files, &ListedFile::is_encrypted); }

  std::string backup_type;
  std::string backup_id;
  int64_t backup_time = 0;
  std::vector<ListedFile> files;  // the disks, and then the blobs that are parts
  std::string signature;          // empty if there is none
  std::string signed_text;

  // The signature does not cover these.
  std::string key_fingerprint;
  std::string notes;
  std::string verify_state;
};

// Returns the content of a blob other than a chunk. If `checksum` is given, the file must have it.
Task<std::string> read_blob_file(File& file, const Key* key, std::string_view checksum = "");

}  // namespace diskport::pbs
