#pragma once

#include "cli/arguments.h"
#include "cli/qemu/objects.h"
#include "server/config/config_file.h"

namespace diskport {

// The flags and operands of `diskport serve` that make up the server's configuration.
class ServeOptions {
 public:
  void declare(Arguments& arguments);
  // Does what an operand and -k would do.
  void add_image_and_socket(const std::string& image, const std::string& socket) {
    operands_.emplace_back(image);
    sockets_.insert(sockets_.begin(), socket);
  }
  // Fails if the arguments contradict each other. Call it once, after parsing.
  void finish(const Arguments& arguments);

  // This is empty without --config.
  const std::string& config_path() const { return config_path_; }
  // Reads the configuration file, if there is one. The result may have no listener. May block.
  Config load(MissingPaths missing_paths) const;

 private:
  void apply_tls_credentials(const Arguments& arguments);
  void apply_qemu_name(const std::string& name, ExportConfigBuilder& builder) const;
  ExportConfig export_config_of(const std::string& operand) const;
  std::vector<ListenAddress> listeners_from_flags() const;

  Config flags_;
  ExportConfigBuilder builder_;
  std::vector<StorageName> operands_;
  std::vector<std::string> sockets_;
  std::vector<std::string> hosts_;
  std::optional<uint16_t> port_;
  std::string config_path_;
  QemuObjects objects_;
  std::string tls_credentials_id_;
  bool has_image_options_ = false;
};

}  // namespace diskport
