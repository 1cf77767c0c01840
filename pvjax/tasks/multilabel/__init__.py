"""Classification in which an image has any number of classes. It extends `tasks.classify`."""
