#pragma once

#include "cli/qemu/objects.h"
#include "server/config/option_spec.h"

namespace diskport {

// Applies QEMU's description of an image, from a json: name or from --image-opts, on top of the
// flags that `builder` already holds. Fails, naming the option, if it asks for what is not
// supported.
void apply_image_options(QemuOptions options, const QemuObjects& objects,
                         ExportConfigBuilder& builder);

}  // namespace diskport
