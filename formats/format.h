#pragma once

#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <vector>

#include "formats/image.h"
#include "io/cache.h"
#include "io/index/index_file.h"

namespace diskport {

using Json = nlohmann::ordered_json;

// Formats are told apart by this many leading bytes.
inline constexpr size_t kProbeSize = 512;

// Another file, as an image names it. Untrusted.
struct NamedFile {
  std::string name;
  std::string format;  // empty if the image does not say
};

// What the headers say that a file holds.
struct Outline {
  // A disk, a configuration file or the like. A plain image has one part, with no name.
  struct Part {
    std::string name;
    uint64_t size = 0;
  };

  static Outline of_image(uint64_t size) {
    Outline outline;
    outline.parts.push_back({"", size});
    outline.main_part = 0;
    return outline;
  }

  std::vector<Part> parts;
  std::optional<size_t> main_part;
  std::optional<NamedFile> backing;
};

// One pass over an archive, as Format::scan() sums it up.
struct Scan {
  BlobRef map;
  std::string damage;  // empty if none was found
};

// All that a driver needs to open a file.
struct Source {
  std::shared_ptr<File> file;
  std::shared_ptr<File> data_file{};
  Cache* cache = nullptr;
  bool writable = false;
  bool was_probed = false;  // nobody named the format

  // For archives.
  std::shared_ptr<IndexFile> index{};
  Scan scan{};
};

struct OpenPart {
  std::string name;
  std::shared_ptr<Image> image;
};

// A driver's entry points. To add a format, implement this and list it in registry.cpp.
class Format {
 public:
  virtual ~Format() = default;

  virtual std::string_view name() const = 0;
  // `head` is the first kProbeSize bytes, padded with zeros.
  virtual bool recognises(ConstBytes head) const = 0;
  // An archive is read-only, has named parts, and is scanned before it is opened.
  virtual bool is_archive() const { return false; }

  // These two read only headers, front to back.
  virtual Task<Outline> outline(File& file) const = 0;
  // Adds the format's own facts to `info`, under qemu-img's keys where the meaning is the same.
  virtual Task<> describe(File& file, Json& info) const = 0;

  // Reads an archive front to back, and stores where everything lies.
  virtual Task<Scan> scan(File& /*file*/, IndexFile& /*index*/, bool /*salvage*/) const {
    co_return Scan();
  }
  // Yields the parts in the outline's order.
  virtual Task<std::vector<OpenPart>> open(Source source) const = 0;
};

// The result of Format::open() for a plain image.
inline std::vector<OpenPart> only_part(std::shared_ptr<Image> image) {
  std::vector<OpenPart> parts;
  parts.push_back({"", std::move(image)});
  return parts;
}

}  // namespace diskport
