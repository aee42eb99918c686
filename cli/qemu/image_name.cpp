// QEMU describes an image as a stack of nodes. Each has a driver, and the node below it is under
// the key "file". The stacks that are supported have these nodes, from the top down:
//
//   raw, any number of times    a range of the disk
//   the image's format          this may have the next image under "backing"
//   raw, any number of times    a range of the file
//   file or host_device         the file's name
#include "cli/qemu/image_name.h"

#include "formats/image/registry.h"

namespace diskport {
namespace {

// What one stack of nodes describes.
struct NodeStack {
  NamedFile file;
  SubRange disk_range;
  SubRange file_range;
  std::optional<std::string> backing_key;  // Set if a format node could have a backing node.
};

class ImageNameReader {
 public:
  ImageNameReader(QemuOptions options, const QemuObjects& objects, ExportConfigBuilder& builder)
      : options_(std::move(options)), objects_(objects), builder_(builder) {}

  void read() {
    ExportConfig& config = builder_.config;
    const NodeStack top = take_stack("");
    if (!config.open.format.empty() && !top.file.format.empty() &&
        config.open.format != top.file.format)
      fail(EINVAL, "the driver {} contradicts -f {}; leave out -f", top.file.format,
           config.open.format);
    config.path = top.file.name;
    if (!top.file.format.empty()) config.open.format = top.file.format;
    config.file_range = top.file_range;
    const SubRange exported = top.disk_range.narrowed_to({.offset = config.exported.offset});
    config.exported.offset = exported.offset;
    config.exported.size = exported.size;
    take_backing_chain(top.backing_key);
    options_.refuse_rest();
  }

 private:
  // Reads the nodes from the one whose keys start with `top_prefix` down to the file.
  NodeStack take_stack(const std::string& top_prefix) {
    NodeStack stack;
    std::string prefix = top_prefix;
    for (;; prefix += "file.") {
      const std::string driver = options_.take(prefix + "driver").value_or("");
      take_common_options(prefix);
      const bool is_file = driver == "file" || driver == "host_device";
      std::optional<std::string> name = options_.take(prefix + "filename");
      if (!name) name = options_.take(prefix + "file");
      // A node without a driver is the file itself if it is the last of several.
      const bool only_names_file = driver.empty() && name && prefix != top_prefix;
      if (driver == "raw") {
        SubRange& range = stack.backing_key ? stack.file_range : stack.disk_range;
        range = SubRange{options_.take_size(prefix + "offset").value_or(0),
                         options_.take_size(prefix + "size")}
                    .narrowed_to(range);
      } else if (!is_file && !only_names_file) {
        take_format(prefix, driver, stack);
      }
      if (name) {
        stack.file.name = *name;
        break;
      }
      if (is_file || !options_.has_keys_under(prefix + "file.")) break;
    }
    if (stack.file.name.empty()) fail(EINVAL, "it names no file; give {}filename", prefix);
    if (!stack.backing_key) stack.file.format = "raw";
    return stack;
  }

  // An empty `driver` leaves the format to be recognised.
  void take_format(const std::string& prefix, const std::string& driver, NodeStack& stack) {
    if (!driver.empty() && find_driver(driver) == nullptr) refuse_driver(driver);
    if (stack.backing_key)
      fail(ENOTSUP, "an image inside another image is not supported; give only one format");
    stack.file.format = driver;
    stack.backing_key = prefix + "backing";
    // The image's header says how it is encrypted.
    options_.take(prefix + "encrypt.format");
    if (const std::optional<std::string> id = options_.take(prefix + "encrypt.key-secret")) {
      auto& secrets = builder_.config.open.passphrases.secrets;
      if (std::ranges::count(secrets, objects_.secret(*id)) == 0)
        secrets.push_back(objects_.secret(*id));
    }
  }

  [[noreturn]] static void refuse_driver(const std::string& driver) {
    if (driver == "compress")
      fail(ENOTSUP,
           "the driver \"compress\" is not supported; leave it out, and compress the image "
           "afterwards with `diskport convert -c`");
    fail(ENOTSUP,
         "the driver \"{}\" is not supported; use a local file as {}, which `qemu-img convert` can "
         "make",
         driver, list_formats(&Driver::can_write));
  }

  // The lower layers are read-only anyway, so there these options are only consumed.
  void take_common_options(const std::string& prefix) {
    options_.take(prefix + "node-name");
    options_.take_switch(prefix + "auto-read-only");
    const bool is_top = !is_in_backing_chain_;
    builder_.read_only |= options_.take_switch(prefix + "read-only").value_or(false) && is_top;
    builder_.force_share |= options_.take_switch(prefix + "force-share").value_or(false) && is_top;
    const std::string locking = options_.take(prefix + "locking").value_or("auto");
    if (locking != "auto" && !parse_choice(locking, switch_choices()) && is_top)
      builder_.config.open.file.locking = Locking::kThisProcess;
  }

  void take_backing_chain(std::optional<std::string> key) {
    is_in_backing_chain_ = true;
    std::vector<NamedFile> chain;
    while (key) {
      if (const std::optional<std::string> name = options_.take(*key)) {
        if (!name->empty())
          fail(ENOTSUP,
               "{0} names a node, which is not supported; give {0}.file.filename in its place",
               *key);
        chain.emplace_back();
        break;
      }
      if (!options_.has_keys_under(*key + ".")) break;
      const NodeStack stack = take_stack(*key + ".");
      if (!stack.disk_range.is_whole() || !stack.file_range.is_whole())
        fail(ENOTSUP,
             "an offset or a size is not supported in a backing file; copy that range to a file");
      chain.push_back(stack.file);
      key = stack.backing_key;
    }
    if (chain.empty()) return;
    if (!builder_.config.open.backing.empty())
      fail(EINVAL, "it has backing options, so leave out --backing");
    builder_.config.open.backing = std::move(chain);
  }

  QemuOptions options_;
  const QemuObjects& objects_;
  ExportConfigBuilder& builder_;
  bool is_in_backing_chain_ = false;
};

}  // namespace

void apply_image_options(QemuOptions options, const QemuObjects& objects,
                         ExportConfigBuilder& builder) {
  ImageNameReader(std::move(options), objects, builder).read();
}

}  // namespace diskport
