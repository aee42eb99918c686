#include "formats/commands/create.h"
#include "cli/command.h"
#include "cli/new_image_options.h"
#include "formats/image/registry.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

class CreateCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "create"; }
  std::string summary() const override {
    return "Create an empty image, or an overlay on a backing file";
  }

  void declare(Arguments& arguments) override {
    const Choices<std::string> backing_formats = format_choices(std::not_fn(&Driver::is_archive));
    arguments.operand("PATH", path_, Arguments::kRequired, "The image to create");
    arguments.operand("SIZE", size_, Arguments::kOptional,
                      "The virtual size, such as 20G (default: that of the backing file)");
    arguments.add(OptionSpecs{
        choice_option("format", 'f', writable_formats(), options_.format, "The new image's format"),
        format_options_option(image_.create_options),
        text_option("backing", 'b', "FILE", backing_name_,
                    "The backing file, relative to the new image"),
        choice_option("backing-format", 'F', backing_formats, backing_.format,
                      "The backing file's format (default: detected from its content)"),
        passphrase_option(options_), no_lock_option(options_),
        switch_option("force", 0, image_.overwrite, "Overwrite an existing file")});
    arguments.add(remote_options(options_));
  }

 private:
  Task<int> perform() override {
    if (options_.format.empty())
      fail(EINVAL, "give the format with -f: {}", list_formats(&Driver::can_write));
    CreateOptions& create_options = image_.create_options;
    size_ = create_options.take("size", size_, std::identity());
    backing_.name = create_options.take("backing_file", backing_name_, std::identity());
    backing_.format = create_options.take("backing_fmt", backing_.format, std::identity());
    if (!backing_.name.empty()) create_options.backing = backing_;
    if (backing_.name.empty() && !backing_.format.empty())
      fail(EINVAL, "a backing format needs a backing file; give -b");
    if (!size_.empty()) image_.size = parse_size(size_);
    image_.path = path_.with_secrets();
    const uint64_t size = co_await create_image(image_, options_);
    log::info("{}: created as {} of {}", path_, options_.format, size_text(size));
    co_return 0;
  }

  StorageName path_;
  std::string size_;
  std::string backing_name_;
  NamedFile backing_;
  NewImage image_;
  OpenOptions options_;
};

}  // namespace

std::unique_ptr<Command> make_create_command() { return std::make_unique<CreateCommand>(); }

}  // namespace diskport
