"""Setting heaters through multi-channel sources, safely."""
