#pragma once

#include "formats/driver/driver.h"

namespace diskport {

// What a manifest may reach of the datastore around it. Names are relative to its directory.
class DatastoreFiles : public NamedFileOpener {
 public:
  const DatastoreFiles* as_datastore_files() const final { return this; }

  // Returns the names in a directory. May block.
  virtual std::vector<std::string> names_in(const std::string& directory) const = 0;
  // Returns the canonical name of the manifest's directory.
  virtual std::string directory() const = 0;
  // Fails if the user has confined the image to places that do not include this directory. May
  // block.
  virtual void require_chunks_allowed(const std::string& directory) const = 0;
  // Reads a whole file from such a directory, without blocking. One that is larger than `max_size`
  // gives EFBIG.
  // REQUIRES: the driver has made the name from a digest, and verifies the content against that.
  virtual Task<Buffer> read_chunk(std::string name, uint64_t max_size) const = 0;
};

// A format whose images are directories, and share their chunks. Finding them is the same for any
// such format, and is in formats/image/datastores.h.
class DatastoreDriver : public Driver {
 public:
  struct Layout {
    std::string_view manifest_name;    // The file that stands for the directory it is in.
    std::string_view chunk_directory;  // It is never searched for images.
    // If this exists beside the chunks, it holds the rest of the tree.
    std::string_view content_directory;
  };

  DatastoreDriver(Traits traits, Layout layout) : Driver(std::move(traits)), layout_(layout) {}

  const DatastoreDriver* as_datastore() const final { return this; }
  const Layout& layout() const { return layout_; }

  // Returns false if the file surely lacks the key of ImageInfo::key_id. It needs no passphrase,
  // and may block.
  virtual bool may_hold_key(const std::filesystem::path& key_file,
                            const std::string& key_id) const = 0;

 private:
  const Layout layout_;
};

}  // namespace diskport
